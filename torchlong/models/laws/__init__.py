"""The built-in noise laws, of which each feature may have its own."""
