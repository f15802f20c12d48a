/** How a relay is named to another relay (tor-spec §5.1.2). */
import * as Address from "./Address.ts"
import * as Layout from "./layout/Layout.ts"
import * as Wire from "./layout/Wire.ts"

const { bytes, byteAt, constant, counted, prefixed, rest, sequence, struct, u16, u8, union, when } = Layout

const specifier = <const Tag extends string, A>(tag: Tag, type: number, body: Layout.Group<A>) =>
  when(tag, type, sequence(constant(u8, type), prefixed(u8, body)))

const linkSpecifier = union(byteAt(0), [
  specifier("Ipv4", 0, struct({ address: Address.ipv4, port: u16 })),
  specifier("Ipv6", 1, struct({ address: Address.ipv6, port: u16 })),
  specifier("RsaIdentity", 2, struct({ identity: bytes(20) })),
  specifier("Ed25519Identity", 3, struct({ identity: bytes(32) })),
  when("Unknown", undefined, struct({ type: u8, body: prefixed(u8, rest) })),
])

/** One address or identity of a relay. */
export type LinkSpecifier = Layout.Type<typeof linkSpecifier>

const atMostOne = (list: ReadonlyArray<LinkSpecifier>, tag: LinkSpecifier["_tag"]): boolean =>
  list.filter(({ _tag }) => _tag === tag).length <= 1

/** A counted list of link specifiers, for use in other layouts. */
export const linkSpecifiers: Layout.Layout<ReadonlyArray<LinkSpecifier>> = Layout.refine(
  counted(u8, linkSpecifier),
  (list) => atMostOne(list, "RsaIdentity") && atMostOne(list, "Ed25519Identity"),
  "names two identities of one kind",
)

/** A counted list of link specifiers, with at most one identity of each kind. */
export const LinkSpecifiers: Wire.Wire<ReadonlyArray<LinkSpecifier>> = Wire.make(
  "LinkSpecifiers",
  linkSpecifiers,
)
