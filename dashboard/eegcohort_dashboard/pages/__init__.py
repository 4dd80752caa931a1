"""The pages. Each has a module of its name with ``draw(page)``, and some have more modules for their parts."""
