"""A predictor that is fitted to recordings, by `rakempc train`.

features   what it knows of a road user: its motion of late, the ego's, and who is ahead of it
network    from those to four futures, how likely each is under way, and its hazard
weights    the file
predictor  all of that as a part of the controller
"""

from rakempc.mpc.predict.learned.predictor import LearnedPredictor

__all__ = ["LearnedPredictor"]
