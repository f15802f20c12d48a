/** A tor as a client of onion services (control-spec §3.26 and §3.30-3.32). */
import * as Effect from "effect/Effect"
import * as Redacted from "effect/Redacted"
import type * as Scope from "effect/Scope"
import * as Answers from "../../spec/control/Answers.ts"
import * as OnionArguments from "../../spec/control/OnionArguments.ts"
import * as Words from "../../spec/control/Words.ts"
import { OnionError } from "../errors.ts"
import { type Call, call, type ControlConnection, understood, within } from "./ControlConnection.ts"
import * as Events from "./Events.ts"
import { type Deadline, type Effectful, NETWORK_TIMEOUT_MS } from "./Methods.ts"

/** Which directories to ask. */
export interface DescriptorOptions extends Deadline {
  /** Fingerprints. Without them, tor asks one that should have the descriptor. */
  readonly directories?: ReadonlyArray<string> | undefined
}

/** Reaching onion services. A `Key` is a secret x25519 key in base32, or the line of an `.auth_private` file. */
export interface OnionClientCommands<Key> {
  /** The text of a service's descriptor, from the first directory that has it. */
  fetchOnionDescriptor(address: string, options?: DescriptorOptions): string
  /** Replaces the key that tor had for this service, if any. */
  addOnionClientKey(address: string, key: Key, options?: OnionArguments.ClientKeyOptions): void
  /** Gives whether there was one. */
  removeOnionClientKey(address: string): boolean
  /** For one service, or for all. */
  onionClientKeys(address?: string): ReadonlyArray<OnionArguments.ClientKey<Key>>
}

type Key = Redacted.Redacted<string>

/** "Operation was unnecessary". */
const NOTHING_TO_DO = 251

const fetchDescriptor = (
  connection: ControlConnection,
  address: string,
  { directories = [], timeout = NETWORK_TIMEOUT_MS }: DescriptorOptions = {},
): Call<string> =>
  Effect.gen(function* () {
    const inbox = yield* Events.open(connection, ["HS_DESC", "HS_DESC_CONTENT"])
    yield* call(connection, "HSFETCH", () => [
      Words.serviceId(address),
      ...directories.map((relay) => `SERVER=${Words.relayArgument(relay)}`),
    ])
    const service = Words.serviceId(address)
    let unanswered = Math.max(1, directories.length)
    const answer = Events.first(inbox, (event): Call<string> | undefined => {
      if (event.onionAddress !== service) return undefined
      if (event._tag === "HS_DESC_CONTENT")
        return event.descriptor.trim() ? Effect.succeed(event.descriptor) : undefined
      if (event.action !== "FAILED" || --unanswered > 0) return undefined
      const reason = event.reason === "BAD_DESC" ? "invalidDescriptor" : "notFound"
      return Effect.fail(
        new OnionError({ reason, message: `Tor got no descriptor of the onion service: ${event.reason}.` }),
      )
    })
    return yield* within(timeout, "an onion service's descriptor")(answer)
  }).pipe(Effect.scoped)

export const make = (connection: ControlConnection): Effectful<OnionClientCommands<Key>> => ({
  fetchOnionDescriptor: (address, options) => fetchDescriptor(connection, address, options),
  addOnionClientKey: (address, key, options = {}) =>
    Effect.asVoid(
      call(connection, "ONION_CLIENT_AUTH_ADD", () =>
        OnionArguments.addClientKey(address, Redacted.value(key), options),
      ),
    ),
  removeOnionClientKey: (address) =>
    Effect.map(
      call(connection, "ONION_CLIENT_AUTH_REMOVE", () => [Words.serviceId(address)]),
      (reply) => reply[0]!.status !== NOTHING_TO_DO,
    ),
  onionClientKeys: (address) =>
    Effect.flatMap(
      call(connection, "ONION_CLIENT_AUTH_VIEW", () => [address !== undefined && Words.serviceId(address)]),
      (reply) =>
        understood("ONION_CLIENT_AUTH_VIEW", () =>
          Answers.linesOf(reply, "CLIENT")
            .map(OnionArguments.readClientKey)
            .map((client) => ({ ...client, key: Redacted.make(client.key) })),
        ),
    ),
})

/** Gives tor a key until the Scope closes, and then puts back the one that it had, if any. */
export const useKey = (connection: ControlConnection, address: string, key: Key): Call<void, Scope.Scope> => {
  const { addOnionClientKey, onionClientKeys, removeOnionClientKey } = make(connection)
  return Effect.acquireRelease(
    Effect.tap(onionClientKeys(address), () => addOnionClientKey(address, key)),
    ([before]) =>
      Effect.ignore(before ? addOnionClientKey(address, before.key, before) : removeOnionClientKey(address)),
  ).pipe(Effect.asVoid)
}
