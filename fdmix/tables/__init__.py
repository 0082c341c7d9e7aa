"""Tables as people keep them: files, wide forms, spellings, summary rows and missing codes."""
