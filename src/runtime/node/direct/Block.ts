/** Makes a process's other ways to the network fail, so that a library which ignores its Agent cannot leak. */
import * as Allowed from "../../../protocol/proxy/Allowed.ts"
import { quote } from "../../../spec/document/Cursor.ts"
import { InputError } from "../../errors.ts"
import { known } from "../OptionNames.ts"
import * as Lookups from "./Lookups.ts"
import * as Sockets from "./Sockets.ts"

/** Exceptions to a block on direct connections. */
export interface BlockOptions {
  /**
   * Where the program may still connect or send: an IP address or `localhost`, with a port or for all ports, or a
   * socket's absolute path. Loopback and Unix sockets are blocked unless they are here.
   */
  readonly allow?: ReadonlyArray<string> | undefined
}

/** A block that is in force. */
export interface DirectBlock {
  /** Ends this block. Any other stays in force. */
  lift(): void
  [Symbol.dispose](): void
}

const blocks = new Set<ReadonlyArray<Allowed.Allowed>>()
let isGuarded = false

const readAllowed = (entries: unknown): ReadonlyArray<Allowed.Allowed> => {
  if (!Array.isArray(entries)) throw new InputError({ message: "The option allow must be an array." })
  return entries.map(String).flatMap((entry) => {
    const allowed = Allowed.parse(entry)
    if (allowed.length > 0) return allowed
    throw new InputError({
      message: `Cannot allow ${quote(entry)}: give an IP address or localhost, with or without a port, or a socket's absolute path.`,
    })
  })
}

const impossible = (why: string, cause?: unknown): InputError =>
  new InputError({ message: `Direct connections cannot be blocked: ${why}.`, cause })

const guard = (): void => {
  if (process.versions["bun"] || process.versions["deno"])
    throw impossible("Bun and Deno open sockets in native code, so use Node or a firewall")
  try {
    Lookups.guard(() => blocks.size > 0)
  } catch (cause) {
    throw impossible("Node keeps its look-ups out of reach, as it does under --permission", cause)
  }
  Sockets.guard(() => [...blocks])
  isGuarded = true
}

/**
 * Makes this thread's new connections, datagrams and look-ups fail with a `BlockedError`, but for this package's own
 * and those to its proxies. It does not cover child processes, workers, native addons or connections that are open.
 * It throws an `InputError` where it cannot do its work, as on Bun and Deno.
 */
export const blockDirectConnections = (options?: BlockOptions): DirectBlock => {
  const allowed = readAllowed(known("blockDirectConnections", options, { allow: true }).allow ?? [])
  if (!isGuarded) guard()
  blocks.add(allowed)
  const lift = (): void => void blocks.delete(allowed)
  if (Lookups.areRefused()) return { lift, [Symbol.dispose]: lift }
  lift()
  throw impossible("look-ups get past the block in this Node, or something has replaced node:dns")
}
