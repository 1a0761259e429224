//! The verifiers as a browser runs them, on 32 bits, against the published vectors.
#![cfg(target_arch = "wasm32")]

use js_sys::{Array, JSON, Reflect};
use wasm_bindgen::JsValue;
use wasm_bindgen_test::{wasm_bindgen_test, wasm_bindgen_test_configure};
use wedge_sdk::shell::verify_receipt;

wasm_bindgen_test_configure!(run_in_browser);

fn field(object: &JsValue, name: &str) -> JsValue {
    Reflect::get(object, &name.into()).unwrap()
}

/// The cloud's key, and the receipts of a write, a value and a conviction.
fn vectors() -> (String, Vec<Vec<u8>>) {
    let vectors = JSON::parse(include_str!("../../docs/vectors.json")).unwrap();
    let bytes = |hex: JsValue| {
        let hex = hex.as_string().unwrap();
        (0..hex.len())
            .step_by(2)
            .map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap())
            .collect()
    };
    let receipts = Array::from(&field(&vectors, "receipts")).iter().map(bytes).collect();
    (field(&vectors, "cloudKey").as_string().unwrap(), receipts)
}

#[wasm_bindgen_test]
fn the_published_receipts_verify() {
    let (key, receipts) = vectors();
    let proves = |receipt: &Vec<u8>| field(&verify_receipt(receipt, &key).unwrap(), "type");
    assert_eq!(receipts.iter().map(proves).collect::<Vec<_>>(), ["write", "value", "conviction"]);
}

#[wasm_bindgen_test]
fn a_huge_length_or_a_cut_is_an_error_with_a_code() {
    let (key, receipts) = vectors();
    let receipt = &receipts[1];
    for at in (10..receipt.len() - 5).step_by(97) {
        let mut changed = receipt.clone();
        changed[at..at + 5].copy_from_slice(&[0xff, 0xff, 0xff, 0xff, 0x0f]);
        for bytes in [&changed[..], &receipt[..at]] {
            let code = field(&verify_receipt(bytes, &key).unwrap_err(), "code");
            assert!(code == "BAD_PROOF" || code == "UNSUPPORTED", "byte {at}");
        }
    }
}
