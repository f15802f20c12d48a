/** Address mappings and lookups (control-spec §3.8 and §3.20). */
import * as Effect from "effect/Effect"
import * as Address from "../../spec/Address.ts"
import * as Answers from "../../spec/control/Answers.ts"
import { matching } from "../../spec/document/Value.ts"
import { parseHost, reverseName } from "../client/Destination.ts"
import { InputError, StreamError } from "../errors.ts"
import { type Call, call, checked, type ControlConnection, within } from "./ControlConnection.ts"
import * as Events from "./Events.ts"
import { ask } from "./Info.ts"
import { type Deadline, type Effectful, NETWORK_TIMEOUT_MS } from "./Methods.ts"

/** Names and addresses. */
export interface NameCommands {
  /**
   * Has tor replace each key with its value, and gives the mappings made. For the key `0.0.0.0`, `::0`
   * or `.`, tor picks an unused address. Mapping an address to itself removes its mapping.
   */
  mapAddress(mappings: Readonly<Record<string, string>>): Readonly<Record<string, string>>
  addressMappings(source?: "all" | "config" | "cache" | "control"): ReadonlyArray<Answers.AddressMapping>
  /** Has an exit look up a name, or with `reverse` an address, and waits for the answer. */
  lookup(name: string, options?: Deadline & { readonly reverse?: boolean | undefined }): string
}

/** With `=` in it, a host would be read as an option. */
const host = matching(/^[\w.:*[\]-]+$/, "a host name or an address").parse

export const make = (connection: ControlConnection): Effectful<NameCommands> => ({
  mapAddress: (mappings) =>
    Effect.map(
      call(connection, "MAPADDRESS", () => Object.entries(mappings).map((pair) => pair.map(host).join("="))),
      (reply) =>
        Object.fromEntries(
          reply
            .filter(({ text }) => text.includes("="))
            .map(({ text }) => text.split("=", 2) as [string, string]),
        ),
    ),
  addressMappings: (source = "all") =>
    ask(connection, [`address-mappings/${source}`], (text) => Answers.each(Answers.mapping, text)),
  lookup: (name, { reverse, timeout = NETWORK_TIMEOUT_MS } = {}) =>
    Effect.gen(function* () {
      const { kind, text: asked } = yield* parseHost(yield* checked("RESOLVE", () => host(name)), true)
      // Tor would take the command, and never answer.
      if (kind === "onion") return yield* new InputError({ message: "An onion address has no IP address." })
      if (reverse) yield* reverseName(asked)
      const inbox = yield* Events.open(connection, ["ADDRMAP"])
      yield* call(connection, "RESOLVE", () => [reverse && "mode=reverse", asked])
      const answer = Events.first(inbox, ({ from, to }): Call<string> | undefined => {
        if (from !== asked && from !== `REVERSE[${asked}]`) return undefined
        if (to !== undefined) return Effect.succeed(Address.normalize(to) ?? to)
        return Effect.fail(new StreamError({ reason: "RESOLVEFAILED", message: "The exit found no answer." }))
      })
      return yield* within(timeout, "tor to look up a name")(answer)
    }).pipe(Effect.scoped),
})
