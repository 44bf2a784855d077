"""From a store's granules to its fit."""
