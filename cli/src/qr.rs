//! An address as a picture that a phone's wallet can scan.

use anyhow::Result;
use qrcode::{QrCode, render::unicode::Dense1x2};

/// Two rows of the code to a line. It reads right as dark characters on a light ground.
pub(crate) fn lines(text: &str) -> Result<Vec<String>> {
    Ok(QrCode::new(text)?.render::<Dense1x2>().build().lines().map(String::from).collect())
}

#[test]
fn another_library_reads_the_address_back() {
    let address = "0xf39Fd6e51aad88F6F4ce6aB8827279cffFb92266";
    let rows: Vec<Vec<char>> =
        lines(address).unwrap().iter().map(|line| line.chars().collect()).collect();
    let is_dark = |x: usize, y: usize| {
        let half = if (y / 4).is_multiple_of(2) { '▀' } else { '▄' };
        ['█', half].contains(&rows[y / 8][x / 4])
    };
    let mut picture =
        rqrr::PreparedImage::prepare_from_bitmap(rows[0].len() * 4, rows.len() * 8, is_dark);
    assert_eq!(picture.detect_grids()[0].decode().unwrap().1, address);
}
