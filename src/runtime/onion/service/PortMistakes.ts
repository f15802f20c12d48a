/** An HTTP handler that is given bare is taken for a handler of streams. These errors say what to write. */
import { isEffect } from "effect/Effect"
import { hasProperty } from "effect/Predicate"
import { InputError } from "../../errors.ts"
import type { OnionVisit } from "../../io/Visit.ts"

const hasMethods = (given: unknown, ...names: ReadonlyArray<string>): boolean =>
  names.every((name) => hasProperty(given, name) && typeof given[name] === "function")

/** Only its source tells it from any other function of two parameters. */
const isKoaCallback = (given: unknown): boolean =>
  typeof given === "function" && String(given).includes("this.createContext(req, res)")

/** What to write in place of `given`, if it is known before any visit to be a framework's app. */
export const correctionOf = (given: unknown): string | undefined => {
  if (typeof given === "function" && hasMethods(given, "handle", "use")) return "{ http: app }"
  if (hasMethods(given, "callback", "use") || isKoaCallback(given)) return "{ http: app.callback() }"
  return isEffect(given) ? "{ fetch: HttpApp.toWebHandler(app) }" : undefined
}

/** For a handler that has used its stream as a request, or may have. */
export const takenForRequest = ({ port }: OnionVisit, cause?: unknown): InputError =>
  new InputError({
    message: `${cause instanceof Error ? `${cause.message.replace(/\.$/, "")}. ` : ""}The function on port ${port} is given a stream, not a request. To serve HTTP, write ${port}: { http: listener } for (request, response), or ${port}: { fetch: handler } for a Request and a Response.`,
    cause,
  })

/** What a handler threw, with the advice if it may have come of that mistake. */
export const explained = (visit: OnionVisit, thrown: unknown): unknown =>
  thrown instanceof TypeError ? takenForRequest(visit, thrown) : thrown
