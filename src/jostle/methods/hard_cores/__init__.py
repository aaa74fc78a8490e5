"""What methods with hard spheres share: contacts, overlap tests, starts and intrinsic rates."""
