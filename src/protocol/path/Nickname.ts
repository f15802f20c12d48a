/**
 * Finds relays by nickname. A relay can take any nickname, including another's. So a nickname is accepted
 * only while exactly one relay has it.
 */
import * as Either from "effect/Either"
import { reject, type Rejection } from "../Rejection.ts"
import type { Relay } from "./Relay.ts"

const MAX_SHOWN = 3

/** Whether text may be given as a nickname. Two letters are more likely a country, and a relay could pose as one. */
export const isNickname = (text: string): boolean =>
  /^[a-z\d]{1,19}$/i.test(text) && !/^[a-z]{2}$/i.test(text)

/** Whether a relay has a nickname, in any case. */
export const has = (relay: Relay, nickname: string): boolean =>
  relay.nickname.toLowerCase() === nickname.toLowerCase()

/** The sentence for a nickname that no relay has. */
export const unknown = (nickname: string): string => `No relay in the consensus has the nickname ${nickname}.`

/**
 * The fingerprint of the one relay with a nickname, if any has it. Every listed relay counts, whatever its
 * flags: else an impostor would win whenever the relay that was meant lost one.
 */
export const find = (
  relays: ReadonlyArray<Relay>,
  nickname: string,
): Either.Either<string | undefined, Rejection> => {
  const found = relays.filter((relay) => has(relay, nickname)).map(({ fingerprint }) => fingerprint)
  if (found.length <= 1) return Either.right(found[0])
  const shown = [...found.slice(0, MAX_SHOWN), ...(found.length > MAX_SHOWN ? ["..."] : [])].join(", ")
  return reject(`${found.length} relays have the nickname ${nickname}, so give a fingerprint (${shown}).`)
}
