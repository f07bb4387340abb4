//! Turns the bytes of a file, as people save them, into lines.

use super::schedule::Fault;

/// Decodes UTF-8, UTF-16 or UTF-32, and makes every line end in `\n`.
///
/// Bytes that are not UTF-8 are an error, except in a comment, where no code page can change the
/// meaning.
pub(super) fn decode(bytes: &[u8]) -> Result<String, Fault> {
    // Without a byte-order mark, the zeros in the first character, which is ASCII, tell the form.
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [1..=0x7f, 0, 0, 0, ..] => utf32(bytes, u32::from_le_bytes),
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, 1..=0x7f, ..] => utf32(bytes, u32::from_be_bytes),
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(bytes, u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    // Joining files leaves byte-order marks in the middle, and DOS leaves an end-of-file mark.
    let text = text
        .trim_end_matches('\u{1a}')
        .replace(['\u{feff}', '\u{200b}'], "")
        .replace("\r\r\n", "\n")
        .replace("\r\n", "\n")
        .replace(['\r', '\u{85}', '\u{2028}', '\u{2029}'], "\n");
    for (line, content) in lines(&text) {
        if content.contains(char::REPLACEMENT_CHARACTER) {
            return Err(Fault::new(
                line,
                "the text is not valid Unicode; save the file as UTF-8",
            ));
        }
        if let Some(c) = content
            .chars()
            .find(|c| c.is_control() && !c.is_whitespace())
        {
            return Err(Fault::new(
                line,
                format!("unexpected control character {c:?}; is this a text file?"),
            ));
        }
    }
    Ok(text)
}

/// The lines that hold more than a comment, with their numbers and without the comment.
pub(super) fn lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    text.lines()
        .map(|line| line.split_once('#').map_or(line, |(step, _)| step).trim())
        .zip(1..)
        .filter_map(|(content, line)| (!content.is_empty()).then_some((line, content)))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> String {
    let (units, rest) = bytes.as_chunks();
    char::decode_utf16(units.iter().copied().map(unit))
        .map(Result::ok)
        .chain(rest.first().map(|_| None))
        .map(|c| c.unwrap_or(char::REPLACEMENT_CHARACTER))
        .collect()
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> String {
    let (units, rest) = bytes.as_chunks();
    (units.iter().copied().map(unit))
        .map(char::from_u32)
        .chain(rest.first().map(|_| None))
        .map(|c| c.unwrap_or(char::REPLACEMENT_CHARACTER))
        .collect()
}
