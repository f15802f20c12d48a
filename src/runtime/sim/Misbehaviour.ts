/** A machine's faults, as the hooks of the relay that runs on it. */
import * as Effect from "effect/Effect"
import * as Bytes from "../../spec/Bytes.ts"
import type { Faults as Hooks } from "../relay/Faults.ts"
import type { Faults } from "./Machine.ts"

const LOGIN_PAGE = "<!DOCTYPE html>\n<html><body><h1>Please log in to use this network</h1></body></html>\n"

const directoryHook = (fault: Faults["directory"]): Hooks["directory"] => {
  switch (fault) {
    case undefined:
      return undefined
    case "busy":
      return () => Effect.succeed({ status: 503 })
    case "silent":
      return () => Effect.never
    case "rubbish":
      return () => Effect.succeed({ status: 200, body: Bytes.fromUtf8(LOGIN_PAGE) })
    default:
      return (request, answer) => Effect.sync(() => fault(request, answer))
  }
}

/** The hooks follow the faults as they change. */
export const hooks = (faults: () => Faults): Hooks => ({
  get cell() {
    return faults().cells
  },
  get message() {
    return faults().messages
  },
  get decrypted() {
    return faults().decrypted
  },
  get circuitLimits() {
    return faults().circuitLimits
  },
  get directory() {
    return directoryHook(faults().directory)
  },
})
