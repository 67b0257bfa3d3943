"""Users' tables and study files, turned into checked values."""
