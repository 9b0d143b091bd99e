"""What runs in a process of its own. These files import nothing from the package."""
