"""Events: where a condition changes sign, y is reset or the march ends."""
