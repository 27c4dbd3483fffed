use infertab_broker::{ChainError, Error};
use infertab_protocol::{AddressError, AmountError, Currency};
use serde_json::{Value, json};
use wasm_bindgen::JsValue;

/// Why a call failed, on its way to becoming a `BrokerError`.
pub(crate) struct Failure(Value);

impl Failure {
    pub(crate) fn new(code: &str, message: impl ToString) -> Self {
        Self(json!({"code": code, "message": message.to_string()}))
    }

    pub(crate) fn in_currency(mut self, currency: &Currency) -> Self {
        self.0["message"] = currency.label(self.0["message"].as_str().unwrap_or_default()).into();
        self
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        if let Error::Refused(fault) = &error {
            let mut fields = json!(fault);
            fields["status"] = fault.status.into();
            return Self(fields);
        }
        let mut failure = Self::new(error.code(), &error);
        if matches!(&error, Error::Chain(cause) if cause.may_be_mined()) {
            failure.0["unconfirmed"] = true.into();
        }
        failure
    }
}

impl From<ChainError> for Failure {
    fn from(error: ChainError) -> Self {
        Error::from(error).into()
    }
}

impl From<AmountError> for Failure {
    fn from(error: AmountError) -> Self {
        Self::new("invalid_amount", error)
    }
}

impl From<AddressError> for Failure {
    fn from(error: AddressError) -> Self {
        Self::new("invalid_address", error)
    }
}

impl From<serde_json::Error> for Failure {
    fn from(error: serde_json::Error) -> Self {
        Self::new("invalid_request", error)
    }
}

impl From<Failure> for JsValue {
    fn from(failure: Failure) -> Self {
        failure.0.to_string().into()
    }
}
