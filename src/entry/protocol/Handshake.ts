export type { Agreed, Answered, Begun } from "../../protocol/handshake/Exchange.ts"
export {
  answer,
  type Answerer,
  type Negotiated,
  type Offer,
  offer,
  offerFast,
  type OfferOptions,
} from "../../protocol/handshake/Negotiation.ts"
