use futures_util::{FutureExt, stream};
use proptest::prelude::*;

use super::*;
use crate::crdt::tests::seeded;

const START: &str = "--b\r\nContent-Disposition: form-data; name=Key\r\n\r\nup/${filename}\r\n--b\r\n\
    content-disposition: form-data; filename=\"C:\\dir\\a; name=x\"; name=\"file\"\r\nContent-Type: x/y\r\n\r\n";

/// The key and the file of a body that arrives in pieces of this size.
fn read(body: &str, piece_bytes: usize) -> Result<(String, Vec<u8>), Code> {
    let mut pieces =
        stream::iter(body.as_bytes().chunks(piece_bytes).map(|piece| Ok::<_, S3Error>(piece.to_vec().into())));
    let reading = async {
        let (form, mut file) = Form::read("Multipart/Form-Data; charset=x; boundary=\"b\"", &mut pieces).await?;
        let mut data = file.decode(Bytes::new())?.unwrap_or_default().to_vec();
        while let Some(piece) = pieces.next().await {
            data.extend(file.decode(piece?)?.unwrap_or_default());
        }
        file.finish().map(|()| (form.field("key").unwrap_or_default().to_owned(), data))
    };
    reading.now_or_never().unwrap().map_err(|error| error.code())
}

#[test]
fn fields_are_bounded_however_they_arrive() {
    let field = format!("--b\r\nContent-Disposition: form-data; name=x\r\n\r\n{}\r\n", "x".repeat(MAX_PREAMBLE_BYTES));
    for piece_bytes in [1, 1000, 1 << 20] {
        let body = format!("{field}{START}data\r\n--b--");
        assert_eq!(read(&body, piece_bytes), Err(Code::MaxPostPreDataLengthExceededError));
    }
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn a_file_reads_the_same_at_any_split(data in "(\r|\n|\r\n--|-|x){0,20}", piece_bytes in 1..300usize) {
        let read = read(&format!("{START}{data}\r\n--b--\r\n"), piece_bytes);
        prop_assert_eq!(read, Ok(("up/a; name=x".into(), data.into())));
    }

    #[test]
    fn a_cut_form_is_refused(length in 0..START.len() + 9, piece_bytes in 1..300usize) {
        let body = format!("{START}data\r\n--b");
        prop_assert!(read(&body[..length], piece_bytes).is_err());
    }
}
