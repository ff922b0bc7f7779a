"""Reading the files that people keep their data in. Private to the command line."""
