"""The only code that knows the layout of a store. ``docs/store.md`` describes it."""
