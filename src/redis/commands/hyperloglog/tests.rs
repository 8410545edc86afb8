use fastrand::Rng;

use super::registers::{Observation, REGISTERS, Registers, estimate};
use super::sketch::{HEADER_BYTES, Sketch};
use super::{dense, sparse};

fn add(string: &mut Vec<u8>, seen: Observation) -> Result<bool, sparse::Corrupt> {
    let sketch = Sketch::of(string).unwrap();
    if !sketch.is_dense() {
        let (new, has_risen) = sketch.with_added([seen].into_iter())?;
        *string = new;
        return Ok(has_risen);
    }
    let patch = dense::patch(sketch.body, seen);
    patch.inspect(|(at, bytes)| string[HEADER_BYTES + at..][..3].copy_from_slice(bytes));
    Ok(patch.is_some())
}

fn registers_of(string: &[u8]) -> Result<Registers, sparse::Corrupt> {
    let mut registers = [0; REGISTERS];
    Sketch::of(string).unwrap().merge_into(&mut registers).map(|()| registers)
}

fn empty() -> Vec<u8> {
    Sketch::EMPTY.with_registers(&[0; REGISTERS], true)
}

#[test]
fn both_encodings_hold_what_an_array_does() {
    let mut rng = Rng::with_seed(1);
    // Crowded registers make runs split and join. The others outgrow the sparse encoding.
    for (first, highest, ends_dense) in [(REGISTERS - 300, 3, false), (0, 32, true), (0, 51, true)]
    {
        let (mut string, mut model) = (empty(), [0; REGISTERS]);
        for step in 1..=3000 {
            let (index, rank) = (rng.usize(first..REGISTERS), rng.u8(1..=highest));
            assert_eq!(add(&mut string, Observation { index, rank }).unwrap(), rank > model[index]);
            model[index] = rank.max(model[index]);
            if step % 100 == 0 {
                assert!(registers_of(&string).unwrap() == model);
                assert!(
                    registers_of(&Sketch::EMPTY.with_registers(&model, true)).unwrap() == model
                );
            }
        }
        assert_eq!(Sketch::of(&string).unwrap().is_dense(), ends_dense);
    }
}

#[test]
fn the_estimate_is_within_three_standard_errors() {
    let mut registers = [0; REGISTERS];
    assert_eq!(estimate(&registers), 0);
    for count in 1..=1i64 << 18 {
        let Observation { index, rank } = Observation::of(count.to_string().as_bytes());
        registers[index] = rank.max(registers[index]);
        if count.count_ones() == 1 {
            let error = estimate(&registers).abs_diff(count) as f64 / count as f64;
            assert!(error < 3.0 * 0.0081, "{count} is off by {error}");
        }
    }
}

#[test]
fn registers_that_no_elements_could_fill_have_an_estimate() {
    assert_eq!(estimate(&[51; REGISTERS]), i64::MAX);
    assert_eq!(estimate(&[63; REGISTERS]), i64::MAX);
    let mut registers = [1; REGISTERS];
    let plain = estimate(&registers);
    registers[..REGISTERS / 2].fill(51);
    assert!(estimate(&registers).abs_diff(2 * plain) <= 1);
}

#[test]
fn adding_to_damaged_runs_neither_hides_nor_causes_corruption() {
    let (mut rng, mut corrupt) = (Rng::with_seed(2), 0);
    for _ in 0..1000 {
        let mut string = empty();
        for _ in 0..rng.u8(..20) {
            add(&mut string, Observation::of(&rng.u64(..).to_le_bytes())).unwrap();
        }
        let at = rng.usize(HEADER_BYTES..string.len());
        match rng.u8(..3) {
            0 => string.truncate(at),
            1 => string.insert(at + 1, rng.u8(..)),
            _ => string[at] = rng.u8(..),
        }
        let was_corrupt = registers_of(&string).is_err();
        for _ in 0..20 {
            let seen = Observation { index: rng.usize(..REGISTERS), rank: rng.u8(1..=33) };
            assert!(add(&mut string, seen).is_ok() || was_corrupt);
        }
        assert_eq!(Sketch::of(&string).unwrap().count().is_err(), was_corrupt);
        corrupt += usize::from(was_corrupt);
    }
    assert!((800..1000).contains(&corrupt), "{corrupt}");
}
