"""How reports and progress are shown, and how text from a person's input is made safe to show."""
