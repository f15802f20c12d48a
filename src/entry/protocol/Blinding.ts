export { blind, type Blinded, type BlindedSecret, blindSecret } from "../../protocol/onion/Blinding.ts"
export { of as periods, type Period, type Periods, type TimePeriod } from "../../protocol/onion/Period.ts"
