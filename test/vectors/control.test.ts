import { expect, it } from "vitest"
import { hashPassword } from "../../src/protocol/control/Secrets.ts"
import { hex, suites } from "../support/suites.ts"

it.each(suites)("hashes a control password as control-spec §5.1 shows, on $name", (suite) => {
  expect(hashPassword(suite, "foo", hex("660537E3E1CD4999"))).toBe(
    "16:660537E3E1CD49996044A3BF558097A981F539FEA2F9DA662B4626C1C2",
  )
})
