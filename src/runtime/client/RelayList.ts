/** The relay list, as users search it. */
import * as Either from "effect/Either"
import type { NetDir } from "../../protocol/path/NetDir.ts"
import * as Relay from "../../protocol/path/Relay.ts"
import * as Rules from "../../protocol/path/Rules.ts"
import * as PortPolicy from "../../spec/document/PortPolicy.ts"
import type { GeoIp } from "../../spec/GeoIp.ts"
import { InputError } from "../errors.ts"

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
): Either.Either<ReadonlyArray<Relay.Relay>, InputError> => {
  const { flags = [], nickname, port, ...exit } = given
  return Either.mapBoth(Rules.compile({ exit }, geoIp), {
    onLeft: ({ message }) =>
      new InputError({ message: message.replace("The path rule exit.", "The filter ") }),
    onRight: (rules) =>
      netDir.relays.filter(
        (relay) =>
          flags.every((flag) => Relay.has(relay, flag)) &&
          (nickname === undefined || relay.nickname.toLowerCase() === nickname.toLowerCase()) &&
          (port === undefined || PortPolicy.allows(relay.policy, port)) &&
          Rules.allow(rules.exit, relay),
      ),
  })
}
