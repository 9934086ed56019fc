"""What the page and the report both show: the panels, their numbers, and the HTML around them."""
