"""The operators on images: filters, resizing and sampling."""
