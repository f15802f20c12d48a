/** The bodies of the messages that start and stop a hop's padding machine (padding-spec §3.1). */
import * as Layout from "./layout/Layout.ts"

const { constant, named, sequence, struct, u32, u8 } = Layout

const version = constant(u8, 0)
const command = named(u8, { STOP: 1, START: 2 })
const response = named(u8, { OK: 1, ERR: 2 })

interface About {
  readonly command: Layout.Type<typeof command>
  /** The machine's place in the list that both ends have. */
  readonly machineType: number
  /** Counts the machines that a circuit has started, so that a late STOP cannot end a newer one. */
  readonly machineCounter: number
}

/** PADDING_NEGOTIATE. */
export const negotiate: Layout.Group<About & { readonly echoRequest: number }> = sequence(
  version,
  struct({ command, machineType: u8, echoRequest: Layout.uint(1, 0, 1), machineCounter: u32 }),
)

/** PADDING_NEGOTIATED. */
export const negotiated: Layout.Group<About & { readonly response: Layout.Type<typeof response> }> = sequence(
  version,
  struct({ command, response, machineType: u8, machineCounter: u32 }),
)
