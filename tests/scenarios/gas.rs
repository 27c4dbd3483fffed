//! The gas snapshot. The contracts cannot be changed once deployed, so a change must be seen.

use crate::support::*;

#[tokio::test(flavor = "multi_thread")]
async fn gas_is_that_of_the_snapshot() {
    let gas = Gas::measure().await;
    for (measured, snapshot) in
        [(gas.start, 226_929), (gas.first, 48_081), (gas.returning, 22_088), (gas.busy, 22_088)]
    {
        // Signatures differ in how many of their bytes are zero.
        assert!(measured.abs_diff(snapshot) <= snapshot / 500, "{gas:?}");
    }
}
