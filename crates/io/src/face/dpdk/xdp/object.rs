//! Wraps the filter in the ELF file that libbpf loads, so that neither building nor running H2C needs clang.

use anyhow::Result;
use object::write::{Object, Relocation, Symbol, SymbolSection};
use object::{
    Architecture, BinaryFormat, Endianness, RelocationFlags, SectionKind, SymbolFlags, SymbolKind,
    SymbolScope,
};

use super::program::{NAME, Program};

/// The name that the driver looks for.
const MAP: &str = "xsks_map";
const MAP_TYPE_XSKMAP: u32 = 17;
const MAX_QUEUES: u32 = 1024;
const FIELDS: [(&str, u32); 4] =
    [("type", MAP_TYPE_XSKMAP), ("max_entries", MAX_QUEUES), ("key_size", 4), ("value_size", 4)];
const MAP_BYTES: u32 = 8 * FIELDS.len() as u32;

/// libbpf reads a map's settings from its type, in the format BTF: each field points to an array as long as its value.
fn map_type() -> Vec<u8> {
    let [int, pointer, array, structure, variable, section] =
        [1, 2, 3, 4, 14, 15].map(|kind: u32| kind << 24);
    let mut names = vec![0];
    let mut name = |text: &str| {
        names.extend(text.bytes().chain([0]));
        (names.len() - text.len() - 1) as u32
    };
    // Types are numbered from one, in order.
    let (mut types, mut members, mut last) = (vec![name("int"), int, 4, 32], Vec::new(), 1);
    for (at, (field, value)) in (0..).zip(FIELDS) {
        types.extend([0, array, 0, 1, 1, value, 0, pointer, last + 1]);
        last += 2;
        members.extend([name(field), last, 64 * at]);
    }
    types.extend([0, structure | FIELDS.len() as u32, MAP_BYTES].into_iter().chain(members));
    types.extend([name(MAP), variable, last + 1, 1]);
    types.extend([name(".maps"), section | 1, MAP_BYTES, last + 2, 0, MAP_BYTES]);
    let type_bytes = 4 * types.len() as u32;
    let header = [0x0001_eb9f, 24, 0, type_bytes, type_bytes, names.len() as u32];
    header.into_iter().chain(types).flat_map(u32::to_le_bytes).chain(names).collect()
}

pub fn wrap(program: &Program) -> Result<Vec<u8>> {
    let mut file = Object::new(BinaryFormat::Elf, Architecture::Bpf, Endianness::Little);
    let mut add = |name: &str, kind, bytes: &[u8], symbol: Option<(&str, SymbolKind)>| {
        let section = file.add_section(Vec::new(), name.into(), kind);
        file.append_section_data(section, bytes, 8);
        let symbol = symbol.map(|(name, kind)| Symbol {
            name: name.into(),
            value: 0,
            size: bytes.len() as u64,
            kind,
            scope: SymbolScope::Dynamic,
            weak: false,
            section: SymbolSection::Section(section),
            flags: SymbolFlags::None,
        });
        (section, symbol.map(|symbol| file.add_symbol(symbol)))
    };
    let (code, _) =
        add("xdp", SectionKind::Text, program.instructions.as_flattened(), Some((NAME, SymbolKind::Text)));
    let (_, map) = add(".maps", SectionKind::Data, &[0; MAP_BYTES as usize], Some((MAP, SymbolKind::Data)));
    add("license", SectionKind::Data, b"MIT\0", None);
    add(".BTF", SectionKind::Other, &map_type(), None);
    let (offset, flags) =
        (8 * program.map_at as u64, RelocationFlags::Elf { r_type: object::elf::R_BPF_64_64 });
    file.add_relocation(
        code,
        Relocation { offset, symbol: map.expect("it was given a symbol"), addend: 0, flags },
    )?;
    Ok(file.write()?)
}
