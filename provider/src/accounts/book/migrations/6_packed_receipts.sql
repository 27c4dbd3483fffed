-- A receipt in a third of the space of its JSON, or nothing. `receipt` holds those of earlier formats.
ALTER TABLE requests ADD COLUMN packed_receipt BYTEA;
