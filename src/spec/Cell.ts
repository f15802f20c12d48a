/**
 * The cells of a link (tor-spec §3). Each starts with a CircID and a command. Cells about the link itself
 * have a CircID of 0, and so no `circuitId` here; circuit cells cannot lack one. Each `_tag` is the command's
 * name in the specification, so AUTH_CHALLENGE is `AuthChallenge`.
 */
import * as Address from "./Address.ts"
import * as Layout from "./layout/Layout.ts"
import * as Wire from "./layout/Wire.ts"
import { destroyReason } from "./Reason.ts"
import * as Shortcuts from "./Shortcuts.ts"

const { byteAt, bytes, constant, counted, extensible, named, nothing, padded, prefixed, refine } = Layout
const { repeated, rest, sequence, struct, u16, u32, u8, uint, union, when } = Layout

/** PAYLOAD_LEN: the payload of a fixed-length cell. */
export const PAYLOAD_LENGTH: number = 509

/** Whether cells with this command carry their own length. */
export const isVariableLength = (command: number): boolean => command === 7 || command >= 128

/**
 * The onionskin, which is the client's half of a handshake, as CREATE2 and EXTEND2 carry it (§5.1): HTYPE,
 * HLEN and HDATA.
 */
export const handshakeRequest: Layout.Group<{
  readonly handshakeType: "TAP" | "NTOR" | "NTOR_V3" | number
  readonly handshake: Uint8Array
}> = struct({ handshakeType: named(u16, { TAP: 0, NTOR: 2, NTOR_V3: 3 }), handshake: prefixed(u16, rest) })

/** §4.5. An address of the wrong length for its type is to be ignored, so it reads as `Unknown`. */
const netinfoAddress = union(
  (input, at) => (input[at]! << 8) | input[at + 1]!,
  [
    when("Ipv4", 0x0404, sequence(constant(u16, 0x0404), struct({ address: Address.ipv4 }))),
    when("Ipv6", 0x0610, sequence(constant(u16, 0x0610), struct({ address: Address.ipv6 }))),
    when("Unknown", undefined, struct({ type: u8, body: prefixed(u8, rest) })),
  ],
)

const certificate = struct({
  type: named(u8, {
    RSA_LINK: 1,
    RSA_IDENTITY: 2,
    RSA_AUTH: 3,
    SIGNING_KEY: 4,
    TLS_LINK: 5,
    LINK_AUTH: 6,
    RSA_CROSS: 7,
  }),
  body: prefixed(u16, rest),
})

const cells = (idWidth: 2 | 4) => {
  const payload = <A>(command: number, body: Layout.Group<A>) =>
    sequence(
      constant(u8, command),
      isVariableLength(command) ? prefixed(u16, extensible(body)) : padded(PAYLOAD_LENGTH, body),
    )
  const link = <const Tag extends string, A>(tag: Tag, command: number, body: Layout.Group<A>) =>
    when(tag, command, sequence(constant(uint(idWidth), 0), payload(command, body)))
  const circuit = <const Tag extends string, A>(tag: Tag, command: number, body: Layout.Group<A>) =>
    when(tag, command, sequence(struct({ circuitId: uint(idWidth, 1) }), payload(command, body)))

  const members = [
    link("Padding", 0, nothing),
    circuit("Create", 1, struct({ handshake: bytes(186) })),
    circuit("Created", 2, struct({ handshake: bytes(148) })),
    circuit("Relay", 3, struct({ body: bytes(PAYLOAD_LENGTH) })),
    circuit("Destroy", 4, struct({ reason: destroyReason })),
    circuit("CreateFast", 5, struct({ handshake: bytes(20) })),
    circuit("CreatedFast", 6, struct({ handshake: bytes(40) })),
    link("Versions", 7, struct({ versions: repeated(u16) })),
    link(
      "Netinfo",
      8,
      struct({ time: u32, yourAddress: netinfoAddress, myAddresses: counted(u8, netinfoAddress) }),
    ),
    circuit("RelayEarly", 9, struct({ body: bytes(PAYLOAD_LENGTH) })),
    circuit("Create2", 10, handshakeRequest),
    circuit("Created2", 11, struct({ handshake: prefixed(u16, rest) })),
    // PADDING_NEGOTIATE (§7.2), by which a client tells a relay whether to pad the link.
    link(
      "PaddingNegotiate",
      12,
      sequence(
        constant(u8, 0),
        struct({ command: named(u8, { STOP: 1, START: 2 }), lowMs: u16, highMs: u16 }),
      ),
    ),
    link("VPadding", 128, struct({ padding: rest })),
    link("Certs", 129, struct({ certificates: counted(u8, certificate) })),
    link("AuthChallenge", 130, struct({ challenge: bytes(32), methods: counted(u16, u16) })),
    link("Authenticate", 131, struct({ method: u16, authentication: prefixed(u16, rest) })),
  ] as const

  const known = new Set(members.map(({ code }) => code))
  const unknown = (variable: boolean, body: Layout.Layout<Uint8Array>) =>
    struct({
      circuitId: uint(idWidth),
      command: refine(
        u8,
        (code) => !known.has(code) && isVariableLength(code) === variable,
        "is not of this kind",
      ),
      body,
    })
  const commandOf = byteAt(idWidth)
  const UNKNOWN_VARIABLE = -1
  return union(
    (input, at, end) => {
      const command = commandOf(input, at, end)
      return command !== undefined && command >= 128 && !known.has(command) ? UNKNOWN_VARIABLE : command
    },
    [
      ...members,
      when("Unknown", undefined, unknown(false, bytes(PAYLOAD_LENGTH))),
      when("UnknownVariable", UNKNOWN_VARIABLE, unknown(true, prefixed(u16, rest))),
    ],
  )
}

/** Any cell. */
export type Cell = Layout.Type<ReturnType<typeof cells>>

/** The cells with these `_tag`s. */
export type CellOf<Tag extends Cell["_tag"]> = Extract<Cell, { readonly _tag: Tag }>

/** A cell that belongs to a circuit. */
export type CircuitCell = Exclude<
  Extract<Cell, { readonly circuitId: number }>,
  CellOf<"Unknown" | "UnknownVariable">
>

/** A cell of link versions 4 and 5, with a 4-byte circuit id. */
export const Cell: Wire.Wire<Cell> = Wire.make("Cell", cells(4), 514, Shortcuts.relayCell(514))

/** A cell with a 2-byte circuit id: link version 3, and any link up to its VERSIONS. */
export const NarrowCell: Wire.Wire<Cell> = Wire.make("NarrowCell", cells(2), 512)
