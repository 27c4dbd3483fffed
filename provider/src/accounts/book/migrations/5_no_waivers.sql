-- Earlier formats gave some small fees up, and marked their grants as finished. Those count again.
UPDATE accounts SET claim_by = 0
WHERE customer IN (SELECT customer FROM grants WHERE state NOT LIKE '%"waived":"0"%');
UPDATE grants SET active = 1 WHERE state NOT LIKE '%"waived":"0"%';
