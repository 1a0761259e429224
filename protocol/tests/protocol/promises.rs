use crate::model::*;
use crate::{PATH, SIGNATURE, rejects};
use wedge_protocol::block::{Header, Tip};
use wedge_protocol::fault::Checked;
use wedge_protocol::hash::Digest;
use wedge_protocol::promise::Promise;
use wedge_protocol::search_tree::Leaf;
use wedge_protocol::term::Void;
use wedge_protocol::write::commit_to;

/// As the writer of write `index` of `block`.
fn verify(model: &Model, block: usize, index: usize, promise: &Promise) -> Checked<Tip> {
    let write = &model.blocks[block].writes[index];
    promise.verify(
        &mut model.verifier(),
        &model.term,
        &write.envelope.write.body,
        &commit_to(&write.operations),
    )
}

#[test]
fn a_promise_is_the_edges_for_this_very_write() {
    let model = Model::sample();
    assert_eq!(verify(&model, 3, 0, &model.promise(3, 0)), Ok(model.tip(4)));
    rejects(verify(&model, 3, 0, &model.promise(3, 1)), "for another write");
    let changed = |change: fn(&mut Promise)| {
        let mut promise = model.promise(3, 0);
        change(&mut promise);
        verify(&model, 3, 0, &promise)
    };
    rejects(changed(|it| spoil(&mut it.placed.header.signature)), SIGNATURE);
    rejects(changed(|it| it.placed.path[0] = Digest::ZERO), PATH);

    let mut spoiled = Model::new();
    let mut write = spoiled.write(vec![add("v")]);
    spoil(&mut write.envelope.certificate.signature);
    spoiled.seal(vec![write]);
    rejects(verify(&spoiled, 0, 0, &spoiled.promise(0, 0)), SIGNATURE);
}

#[test]
fn the_page_shows_each_written_key_or_a_later_operation() {
    let with_page = |change: fn(&mut Vec<Leaf>)| {
        let mut model = Model::new();
        let writes =
            vec![model.write(vec![put("k", "earlier")]), model.write(vec![put("k", "own")])];
        model.seal_with(writes, change);
        verify(&model, 0, 1, &model.promise(0, 1))
    };
    with_page(|_| {}).unwrap();
    rejects(with_page(Vec::clear), "lacks a written key");
    rejects(with_page(|it| it[0].position.block = 1), "points outside its block");
    rejects(with_page(|it| it[0].position.write = 0), "an earlier operation");
    rejects(with_page(|it| it[0].value = None), "another value");
    rejects(with_page(|it| it[0].position.operation = 1), "another value");

    let (mut honest, mut lying) = (Model::new(), Model::new());
    let writes = vec![honest.write(vec![put("k", "own")]), honest.write(vec![add("other")])];
    honest.seal(writes.clone());
    lying.seal_with(writes, |it| it[0].value = None);
    let unsigned_page = Promise { page: honest.promise(0, 0).page, ..lying.promise(0, 0) };
    rejects(verify(&lying, 0, 0, &unsigned_page), "does not lead to its root");
}

#[test]
fn the_only_writer_in_a_block_rebuilds_its_page() {
    let with_page = |change: fn(&mut Vec<Leaf>)| {
        let mut model = Model::new();
        let write = model.write(vec![put("b", "earlier"), add("v"), put("a", "1"), put("b", "2")]);
        model.seal_with(vec![write], change);
        let promise = model.promise(0, 0);
        assert!(promise.page.is_empty());
        verify(&model, 0, 0, &promise)
    };
    with_page(|_| {}).unwrap();
    let changes: [fn(&mut Vec<Leaf>); 5] = [
        Vec::clear,
        |it| it.reverse(),
        |it| it[0].value = None,
        |it| it[1].position.operation = 0,
        |it| it.push(Leaf { key: b"c"[..].into(), ..it[0].clone() }),
    ];
    changes.into_iter().for_each(|change| rejects(with_page(change), "its block's only write"));
}

#[test]
fn an_inherited_promise_needs_its_block_proof() {
    let mut model = Model::sample();
    model.hand_over(vec![Void { block: 1, writes: vec![0] }], Vec::new());
    let inherited = |block, proved| Promise {
        inherited: Some(model.block_proof(&[proved])),
        ..model.promise(block, 0)
    };
    verify(&model, 0, 0, &inherited(0, 0)).unwrap();
    rejects(verify(&model, 0, 0, &model.promise(0, 0)), "from another term");
    rejects(verify(&model, 0, 0, &inherited(0, 2)), "for another block");
    rejects(verify(&model, 1, 0, &inherited(1, 1)), "void write");
    let mut forged = inherited(0, 0);
    forged.inherited.as_mut().unwrap().path[0] = Digest::ZERO;
    rejects(verify(&model, 0, 0, &forged), PATH);
    let mut early = model.promise(0, 0);
    early.placed.header =
        model.by(SUCCESSOR, Header { term: model.term.number, ..early.placed.header.body });
    rejects(verify(&model, 0, 0, &early), "from before its term");
}
