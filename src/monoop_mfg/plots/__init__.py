"""Pictures. Importing from here imports matplotlib."""
