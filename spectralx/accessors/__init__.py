"""The `.hlt` accessors. They check what they are attached to, and delegate."""
