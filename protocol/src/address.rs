use alloy_primitives::Address;

/// Why some text is not an address.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum AddressError {
    /// The text is left out of the message, because it may be a private key in the wrong place.
    #[error("an address is 0x and 40 hex digits, but this has {0} characters")]
    Length(usize),
    /// It holds something other than hex digits.
    #[error("an address is 0x and 40 hex digits, but this has other characters")]
    NotHex,
    /// Its mixed case is not its EIP-55 checksum.
    #[error("the address has a wrong checksum, so it is probably mistyped. Copy it again")]
    Checksum,
}

/// Reads an address in lower case, in upper case or with a correct EIP-55 checksum.
pub fn parse_address(text: &str) -> Result<Address, AddressError> {
    let text = text.trim();
    let digits = text.strip_prefix("0x").or_else(|| text.strip_prefix("0X")).unwrap_or(text);
    if digits.chars().count() != 40 {
        return Err(AddressError::Length(text.chars().count()));
    }
    let address: Address = digits.parse().map_err(|_| AddressError::NotHex)?;
    let one_case = digits == digits.to_lowercase() || digits == digits.to_uppercase();
    if one_case || address.to_checksum(None)[2..] == *digits {
        Ok(address)
    } else {
        Err(AddressError::Checksum)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CHECKSUMMED: &str = "0xf39Fd6e51aad88F6F4ce6aB8827279cffFb92266";

    #[test]
    fn every_honest_spelling_is_the_same_address() {
        let padded = format!(" {CHECKSUMMED}\r\n");
        for text in [&padded, &CHECKSUMMED.to_lowercase(), &CHECKSUMMED.to_uppercase()] {
            assert_eq!(parse_address(text).unwrap().to_string(), CHECKSUMMED);
        }
    }

    #[test]
    fn typos_are_named() {
        assert_eq!(parse_address(&CHECKSUMMED.replace("266", "267")), Err(AddressError::Checksum));
        assert_eq!(parse_address(&CHECKSUMMED.replace("266", "26g")), Err(AddressError::NotHex));
        assert_eq!(parse_address(&CHECKSUMMED[..41]), Err(AddressError::Length(41)));
    }
}
