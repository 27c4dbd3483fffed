/// Why an audit cannot go on.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum Error {
    #[error("cannot use the engine at {origin}: {cause}")]
    Engine { origin: String, cause: String },
    /// Other answers may do.
    #[error("the answer cannot be replayed: {0}")]
    Unfit(String),
    #[error("cannot calibrate: {0}")]
    Calibration(String),
    #[error("these are no limits that this infertab reads: {0}. Run `infertab audit calibrate`")]
    Limits(String),
    #[error(
        "this is not the reference that `{0}` was calibrated on, so it would accuse honest providers. Start that model, or run `infertab audit calibrate`"
    )]
    OtherReference(String),
}
