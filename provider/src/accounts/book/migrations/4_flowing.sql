-- While a request is paid for as it flows: its price and the output allowed, as JSON. Otherwise empty.
ALTER TABLE requests ADD COLUMN flowing TEXT NOT NULL DEFAULT '';
