"""Where the tables of a sheet are, before anything is known of what they say."""
