(define (problem uncover) (:domain mystery_blocksworld) (:objects a b c)
  (:init (harmony) (craves c a) (planet a) (planet b) (province c) (province b))
  (:goal (and (craves a b))))
