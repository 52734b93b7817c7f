"""Users' own code: importing it when they ask for that, describing it, and showing its mistakes."""
