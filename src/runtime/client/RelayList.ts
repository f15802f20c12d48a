/** The relay list, as users search it. */
import * as Either from "effect/Either"
import type { NetDir } from "../../protocol/path/NetDir.ts"
import * as Nickname from "../../protocol/path/Nickname.ts"
import * as Relay from "../../protocol/path/Relay.ts"
import * as Rules from "../../protocol/path/Rules.ts"
import * as PortPolicy from "../../spec/document/PortPolicy.ts"
import type { GeoIp } from "../../spec/GeoIp.ts"
import type { InputError } from "../errors.ts"
import { asOptions, asText, asTexts, inRange, invalid } from "./Options.ts"

/** Which relays to list. A relay must meet all that is given. */
export interface RelayFilter extends Rules.ExitRules {
  /** Flags that it must all have, such as `Exit` and `Stable`. */
  readonly flags?: ReadonlyArray<string> | undefined
  readonly nickname?: string | undefined
  /** A port that its exit policy must allow. */
  readonly port?: number | undefined
}

export const filter = (
  netDir: NetDir,
  geoIp: GeoIp | undefined,
  given: RelayFilter,
): Either.Either<ReadonlyArray<Relay.Relay>, InputError> =>
  Either.gen(function* () {
    const { flags = [], nickname, port, ...exit } = yield* asOptions("The filter", given)
    yield* asTexts("The filter flags", flags)
    if (nickname !== undefined) yield* asText("The filter nickname", nickname)
    if (port !== undefined) yield* inRange("The filter port", port, 1, 65535)
    const rules = yield* Either.orElse(Rules.compile({ exit }, geoIp), ({ message }) =>
      invalid(message.replace("The path rule exit.", "The filter ")),
    )
    return netDir.relays.filter(
      (relay) =>
        flags.every((flag) => Relay.has(relay, flag)) &&
        (nickname === undefined || Nickname.has(relay, nickname)) &&
        (port === undefined || PortPolicy.allows(relay.policy, port)) &&
        Rules.allow(rules.exit, relay),
    )
  })
