"""Dataset + Settings → Model, and Model + rows → answers. Every front end comes through here."""
