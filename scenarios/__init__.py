"""The bundled scenario and study files."""
