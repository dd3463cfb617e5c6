//! A secret key as 24 words that a person can write down: its seed, in the English of BIP 39.

use bip39::{Language, Mnemonic};

use crate::error::malformed;
use crate::text::decode_text;
use crate::{CertError, DeviceKey};

const WORDS: usize = 24;

impl DeviceKey {
    /// The key as a recovery phrase. It is as secret as the key.
    pub fn to_phrase(&self) -> String {
        let phrase = Mnemonic::from_entropy_in(Language::English, &self.seed());
        phrase.expect("32 bytes make a phrase").to_string()
    }

    /// Reads a key in PEM form, or a recovery phrase. Case, numbering and punctuation in a phrase do not matter.
    pub fn from_text(bytes: &[u8]) -> Result<Self, CertError> {
        let Some(text) = decode_text(bytes).ok().filter(|text| !text.contains("-----")) else {
            return Self::from_pem(bytes);
        };
        let text = text.to_lowercase();
        let words: Vec<&str> =
            text.split(|c: char| !c.is_alphabetic()).filter(|word| !word.is_empty()).collect();
        if words.len() != WORDS {
            return Err(malformed(format!(
                "expected a private key in PEM form, or a recovery phrase of {WORDS} words; this has {}",
                words.len()
            )));
        }
        // No message may quote a word.
        let phrase = Mnemonic::parse_in_normalized(Language::English, &words.join(" "));
        let phrase = phrase.map_err(|error| match error {
            bip39::Error::UnknownWord(index) => {
                malformed(format!("word {} of the recovery phrase is misspelt", index + 1))
            }
            _ => malformed("a word of the recovery phrase is wrong, or out of order"),
        })?;
        let (seed, _) = phrase.to_entropy_array();
        Ok(Self::from_seed(std::array::from_fn(|at| seed[at])))
    }
}

#[cfg(test)]
mod tests {
    use crate::DeviceKey;

    fn read(text: &str) -> Result<[u8; 32], String> {
        DeviceKey::from_text(text.as_bytes())
            .map(|key| key.seed())
            .map_err(|error| error.to_string())
    }

    #[test]
    fn a_phrase_is_that_of_the_standard() {
        assert_eq!(DeviceKey::from_seed([0; 32]).to_phrase(), "abandon ".repeat(23) + "art");
        assert_eq!(read(&("zoo ".repeat(23) + "vote")), Ok([0xff; 32]));
    }

    #[test]
    fn a_phrase_is_read_as_a_person_would_copy_it() {
        let key = DeviceKey::from_seed(std::array::from_fn(|at| 7 * at as u8));
        let phrase = key.to_phrase().to_uppercase();
        let lines =
            phrase.split(' ').enumerate().map(|(at, word)| format!("{}. {word},\r\n", at + 1));
        assert_eq!(read(&format!("\u{feff}{}", String::from_iter(lines))), Ok(key.seed()));
        assert_eq!(read(&key.to_pem()), Ok(key.seed()));
        let wide = Vec::from_iter(phrase.encode_utf16().flat_map(u16::to_le_bytes));
        assert_eq!(DeviceKey::from_text(&wide).unwrap().seed(), key.seed());
    }

    #[test]
    fn a_wrong_phrase_says_what_is_wrong_and_quotes_nothing() {
        for (last, why) in [("", "this has 23"), ("arz", "word 24"), ("zoo", "out of order")] {
            let error = read(&("abandon ".repeat(23) + last)).unwrap_err();
            assert!(
                error.contains(why) && !error.contains("abandon") && !error.contains("arz"),
                "{error}"
            );
        }
    }
}
