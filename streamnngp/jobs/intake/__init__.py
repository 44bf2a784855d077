"""From files to a store's granules."""
