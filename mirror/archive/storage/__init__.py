"""Where the bytes are: the state folder or a bucket, the spool, and the locks on files."""
