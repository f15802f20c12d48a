/** How a check in this layer says no: with a value, and never by throwing. */
import * as Either from "effect/Either"
import { TaggedError } from "../spec/TaggedError.ts"

/** A check that failed: a signature, a lifetime, a handshake or a rule of the protocol. */
export class Rejection extends TaggedError("Rejection")<{
  readonly message: string
  /** Set when only the time is wrong: by how many ms our clock is past (+) or short of (-) the lifetime. */
  readonly clockOffset?: number
}> {}

/** A failed check, as a value. */
export const reject = (message: string): Either.Either<never, Rejection> =>
  Either.left(new Rejection({ message }))

export const ensure = (condition: boolean, message: string): Either.Either<void, Rejection> =>
  condition ? Either.void : reject(message)

/** Takes what could not be decoded as a failed check. */
export const decoded = <A>(
  result: Either.Either<A, { readonly message: string }>,
): Either.Either<A, Rejection> => Either.mapLeft(result, ({ message }) => new Rejection({ message }))

/** Passes if `now` is within a lifetime. All three are in ms since the epoch. */
export const ensureLive = (
  what: string,
  now: number,
  from: number,
  until: number,
): Either.Either<void, Rejection> => {
  if (now > until)
    return Either.left(new Rejection({ message: `${what} has expired`, clockOffset: now - until }))
  if (now < from)
    return Either.left(new Rejection({ message: `${what} is not valid yet`, clockOffset: now - from }))
  return Either.void
}
