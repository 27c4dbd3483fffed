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

#[tokio::test(flavor = "multi_thread")]
async fn gas_on_the_token_ledger_is_that_of_the_snapshot() {
    let (gas, top_up, release) = Gas::measure_in_usdc().await;
    assert!(gas.returning.max(gas.busy) <= 24_000, "{gas:?}");
    for (measured, snapshot) in [
        (gas.start, 325_406),
        (top_up, 133_671),
        (release, 160_177),
        (gas.first, 22_183),
        (gas.returning, 22_181),
    ] {
        assert!(measured.abs_diff(snapshot) <= snapshot / 500, "{gas:?} {top_up} {release}");
    }
}
