"""The first stage: from files to tables of named columns, with one reader per format."""
