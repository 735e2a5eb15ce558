"""Places for files: a volume or an S3 bucket, behind one interface."""
