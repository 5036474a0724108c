(define (problem uncover) (:domain blocksworld) (:objects a b h)
  (:init (handempty) (on h a) (ontable a) (ontable b) (clear h) (clear b))
  (:goal (and (on a b))))
