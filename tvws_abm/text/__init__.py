"""How reports, the text of users and progress are shown."""
