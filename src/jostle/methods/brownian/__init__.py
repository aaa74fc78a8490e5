"""Methods whose particles react within a distance: `doi` and `soft`; and `mc`."""
