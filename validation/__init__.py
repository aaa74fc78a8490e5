"""Statistical checks too long for the test suite. Run each as `python -m validation.NAME`."""
