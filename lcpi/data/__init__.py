"""From any kind of frame to checked columns, and how rows are split."""
