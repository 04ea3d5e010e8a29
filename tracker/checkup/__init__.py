"""The check before first light: a moment of the camera's strokes, judged in plain sentences."""
