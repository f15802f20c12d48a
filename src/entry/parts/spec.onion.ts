export {
  OnionDescriptor,
  OnionInnerLayer,
  OnionIntroductionPoint,
  OnionMiddleLayer,
} from "../../spec/onion/Descriptor.ts"
export {
  EstablishIntro,
  EstablishRendezvous,
  IntroEstablished,
  Introduce,
  IntroduceAck,
  IntroducePayload,
  Rendezvous1,
  Rendezvous2,
} from "../../spec/onion/Messages.ts"
